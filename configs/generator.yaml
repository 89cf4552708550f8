# A sharper generator. The cost sees 48 principal components, which makes a nearly exact plan
# affordable, and the map learns each pixel's median in place of its mean.
data:
  class_path: lot.GeneratorDataModule
dual:
  components: 48
  epsilon: 3.0
map:
  debias: false
  network:
    class_path: lot.MLP
    init_args: {hidden: [512, 512, 512], residual: false, output_activation: tanh}
  distance: cityblock
  optimizer: adam
  max_steps: 5000
