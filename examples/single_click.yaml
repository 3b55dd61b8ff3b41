segment_km: [45, 70, 55]
attenuation_db_per_km: 0.2
herald: single_click
photon_efficiency: 0.3
dark_count_hz: 20
window_ns: 50
visibility: 0.98
phase_noise_rad: 0.1
bright_state: best # or one number for each segment
clock: own
overhead_ms: 0.02
t2_ms: 10000
swap_fidelity: 0.995
end_nodes: measure
