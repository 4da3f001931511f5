laplacian_shot:
  _target_: fewshot.baselines.LaplacianShot
