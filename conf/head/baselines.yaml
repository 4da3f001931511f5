# Every published baseline. The two kinds of TIM take far longer than the rest.
defaults:
  - logistic
  - bd_cspn
  - laplacian_shot
  - pt_map
  - tim
  - alpha_tim
