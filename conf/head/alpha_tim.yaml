# Veilleux et al. (2021): TIM with entropies that tolerate uneven classes.
alpha_tim:
  _target_: fewshot.baselines.TIM
  alpha: null # 2 for one shot, 5 for two to four, and 7 for more
  cross_entropy_weight: 1.0
  conditional_weight: 1.0
