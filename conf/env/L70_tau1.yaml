segment_km: 70
coherence_ms: 1
knowledge: global
end_nodes: store
clock: shared
