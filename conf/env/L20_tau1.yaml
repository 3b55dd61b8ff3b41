segment_km: 20
coherence_ms: 1
