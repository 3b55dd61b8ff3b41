segment_km: 70
coherence_ms: 100
knowledge: global
end_nodes: store
clock: shared
