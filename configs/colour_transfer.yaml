# Give one photo the colours of another: add --source a.jpg --target b.jpg.
# The run folder gets recoloured.png, at the source's resolution.
data:
  class_path: lot.FileDataModule
  init_args: {source: source.png, target: target.png}
dual:
  tol: 0.02
# The change is smoothed along the photo's edges afterwards, so a sharper map would not show.
map:
  max_steps: 600
refine: false
