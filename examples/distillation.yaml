p: 0.1
coherence_steps: 3000
link_fidelity: 0.97
swap_fidelity: 0.999
memories: 4
distillation: true
