defaults:
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - _self_

dataset: null # cub or miniimagenet for their standard splits, digits, or a name of your own
images: null # a folder or an archive; by default the data set's own, downloaded if need be
features: resnet18 # the backbone
output: null # a folder, or an .npz file for one split; by default in the cache
splits: [base, val, novel]
batch_size: 32
device: auto
accept_imagenet_terms: false # true allows the download of miniImageNet's images

hydra:
  output_subdir: null
  run:
    dir: .
  help:
    app_name: python -m fewshot.extract
    header: "Embed images into feature files. Example: images=photos features=dinov2\n"
