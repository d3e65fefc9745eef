"""
Colour transfer
===============

Give each of scikit-learn's two sample photographs the colours of the other.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_sample_images

import skot

china, flower = (picture / 255 for picture in load_sample_images().images)

mapping = skot.SlicedMapping().fit(china.reshape(-1, 3), X_target=flower.reshape(-1, 3))
pictures = {
    "Source": china,
    "Target": flower,
    "transform": mapping.transform(china.reshape(-1, 3)).reshape(china.shape),
    "inverse_transform": mapping.inverse_transform(flower.reshape(-1, 3)).reshape(flower.shape),
}

figure, panels = plt.subplots(2, 2, figsize=(8, 5.8), layout="constrained")
for axes, (title, picture) in zip(panels.flat, pictures.items(), strict=True):
    axes.imshow(picture.clip(0, 1))
    axes.set_title(title)
    axes.axis("off")
figure.savefig("colour_transfer.png")
