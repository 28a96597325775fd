# Every figure quoted from Cohen, Hebner, Jiang and Sirignano, "Neural Actor-Critic Methods for
# Hamilton-Jacobi-Bellman PDEs: Asymptotic Analysis and Numerical Studies".

# critic MSE, critic RE, actor MSE, actor RE; null where the paper gives none
errors:
  lqr_d10: [2.37e-7, 8.69e-7, 1.28e-4, 6.12e-4]
  lqr_d20: [2.41e-7, 7.57e-7, 9.71e-4, 3.63e-3]
  lqr_d50: [1.26e-7, 3.56e-7, 1.79e-3, 5.53e-3]
  lqr_d100: [4.67e-8, 1.27e-7, 2.76e-3, 7.89e-3]
  lqr_d200: [1.38e-8, 3.70e-8, 5.97e-3, 1.64e-2]
  p1_d10: [7.8e-5, 4.0e-4, 5.3e-4, 6.4e-4]
  p1_d20: [1.1e-5, 6.9e-5, 2.0e-3, 2.2e-3]
  p1_d50: [1.2e-6, 7.9e-6, 7.2e-3, 7.4e-3]
  p1_d100: [4.1e-7, 3.1e-6, 1.7e-2, 1.7e-2]
  p2a: [4.81e-4, null, 3.35, null]
  p2a_star: [2.10e-4, 3.80e-4, 0.126, 2.3e-2]  # printed as 2.31e-3, which its MSE contradicts
  p2b: [1.26e-4, 2.25e-4, 2.59e-4, 4.71e-5]
  p3_standard: [7.94e-3, 1.85e-2, 5.78e+3, 4.61e+3]
  p3_reduced: [0.218, 0.502, 1.10, 0.880]
  p3: [3.51e-3, 7.84e-3, 2.28e-2, 1.83e-2]  # the modified actor loss
  p4: [1.79e-5, 1.78e-5, 2.06e-2, 6.31e-3]
  p5: [6.0e-3, 6.0e-3, 7.3e-2, 0.15]
  merton_d10: [6.13e-9, 1.81e-8, 7.92e-4, 5.05e-5]
  merton_d20: [2.07e-8, 6.27e-8, 2.41e-3, 7.70e-5]
  merton_d50: [1.60e-6, 5.23e-6, 3.98e-2, 5.08e-4]
  merton_d100: [1.68e-5, 6.20e-5, 0.192, 1.22e-3]
  merton_d200: [2.47e-4, 1.14e-3, 1.32, 4.21e-3]
  merton_sp100: [4.02e-4, 2.09e-3, 2.29, 5.92e-3]
  merton_log: [null, 5.04e-5, null, 5.45e-2]
  merton_log_gamma1: [null, 22.2, null, 0.980]

# Table 2's column for Zhou, Han and Lu, as printed
zhou_han_lu:
  lqr_d10: {critic_re: 2.25e-4, actor_re: 2.45e-3}
  lqr_d20: {critic_re: 3.84e-4, actor_re: 2.76e-3}

# Tables 7 to 10
mean_utility:
  merton_d100: {learned: -0.3866, optimal: -0.3864}
  merton_sp100: {learned: -0.2707, optimal: -0.2688}
  merton_no_short:
    {learned: -0.4352, clipped: -53.62, zero: -0.4998, uniform: -0.4980, lambda_0.25: -0.5002, lambda_0.5: -0.4317, lambda_1: -0.4477}
  merton_two_rates: {learned: -0.2781, one_rate: -0.2789, uniform: -0.4980, zero: -0.4998}
  liquidation: {learned: -0.6176, linear: -0.6379, almgren_chriss: -0.6379}

# Table 11: E1, E2, E3
agreement:
  p1_d10: [2.63e-4, 3.44e-4, 9.18e-5]
  p2a: [1.54e-2, 5.23e-4, 1.33e-2]
  p2a_star: [7.45e-3, 2.59e-4, 9.25e-3]
  p2b: [1.43e-2, 1.91e-4, 1.46e-2]
  p3: [1.55e-2, 5.46e-3, 2.74e-2]
  p4: [2.85e-2, 1.24e-2, 4.85e-3]
  p5: [1.20e-5, 6.05e-4, 5.46e-4]

# From other papers: Becker, Cheridito and Jentzen, "Deep optimal stopping", and E, Han and Jentzen (2017)
options:
  max_d5: [26.138, 26.174]  # with nine exercise dates
  funded: 21.299

# Cheridito, Dupret and Hainaut (arXiv 2505.15602): mean absolute errors of the value and the control, and seconds
jump_lqr:
  10: [0.0025, 0.0049, 8093]
  50: [0.0147, 0.0075, 16129]
  150: [0.0979, 0.0096, 33120]
