segment_km: 50
coherence_ms: 10
