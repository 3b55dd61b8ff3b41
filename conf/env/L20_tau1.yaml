segment_km: 20
coherence_ms: 1
knowledge: global
end_nodes: store
clock: shared
