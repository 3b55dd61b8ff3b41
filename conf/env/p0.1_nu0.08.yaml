# A link is made with p = 0.1, and a stored pair's phase flips with 0.08 a step.
segment_km: 50.6569
coherence_ms: 1.45271
knowledge: global
end_nodes: store
clock: shared
