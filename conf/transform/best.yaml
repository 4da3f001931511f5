# What head=best learns from the base and val classes, for other heads to use.
_target_: fewshot.BestTransform
