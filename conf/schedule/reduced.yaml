# Problem 3's reduced rates. The paper does not state them; these are the standard ones ÷ 25.
defaults:
  - paper

critic_lr: 0.0001
actor_lr: 0.0001
