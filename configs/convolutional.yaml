# Convolutional potentials and map, on USPS and MNIST as 1 x 16 x 16 images.
data:
  class_path: lot.DigitsDataModule
  init_args: {source: usps, target: mnist, limit: 5000, batch_size: 256}
dual:
  regularizer: l2
  source_potential: {class_path: lot.ConvNet, init_args: {channels: 8, depth: 2}}
  target_potential: {class_path: lot.ConvNet, init_args: {channels: 8, depth: 2}}
  max_steps: 300
map:
  debias: false
  network: {class_path: lot.ConvNet, init_args: {channels: 16}}
  batch_size: 128
  max_steps: 300
