segment_km: 70
coherence_ms: 10
knowledge: global
end_nodes: store
clock: shared
