bd_cspn:
  _target_: fewshot.baselines.BDCSPN
