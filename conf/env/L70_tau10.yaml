segment_km: 70
coherence_ms: 10
