segment_km: 35
coherence_ms: 100
