# Domain adaptation in which the source's labels steer the plan; the target's only score it.
# For the other direction, add --source usps --target mnist.
data:
  class_path: lot.DigitsDataModule
  init_args: {source: mnist, target: usps}
dual:
  use_labels: true
