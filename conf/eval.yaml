defaults:
  - dataset: digits
  - head: paper
  - transform: null # the head's own
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - _self_

features: auto # s2m2, a backbone's name, or the path of a feature file
accept_imagenet_terms: false # true allows the download of miniImageNet's images
split: novel # the classes to score on; val to choose a setting
way: 5
shot: 5
query: 15
unknown: 0 # classes outside the episode that add queries
imbalance: null # 2 draws the classes' shares of the queries from Dirichlet(2)
label_noise: 0 # the share of each class's support that comes from the episode's other classes
base: null # another data set, whose base and val classes the heads learn from
episodes: 10000
seed: 0
device: auto
compile: false # true runs the hot formulas through torch.compile
output: null # results.json in the run's folder; a name ending in .csv, .md or .tex is a table

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S.%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S.%f}
  callbacks:
    refuse_second_sweep:
      _target_: fewshot.outputs.RefuseSecondSweep
  help:
    app_name: python -m fewshot.eval
    header: "Few-shot accuracy of several heads on the same episodes. Example: dataset=cub way=5\n"
