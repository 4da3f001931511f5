tim:
  _target_: fewshot.baselines.TIM
