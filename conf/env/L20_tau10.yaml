segment_km: 20
coherence_ms: 10
knowledge: global
end_nodes: store
clock: shared
