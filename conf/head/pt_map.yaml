pt_map:
  _target_: fewshot.baselines.PTMAP
