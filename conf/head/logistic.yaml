logistic:
  _target_: fewshot.baselines.Logistic
