"""A pretrained ResNet-18 of timm or torchvision, converted at T=32 with no fine-tuning.

    python -m experiments.main --config=configs/imagenet_torch_resnet18.py \
        --config.ann.checkpoint=model.safetensors

The weights may be the model.safetensors of timm/resnet18.a1_in1k, on Hugging Face.
"""

from ml_collections import ConfigDict

from snn_jax import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.update(name="imagenet2012", image_size=224, crop_fraction=0.875)
    config.data.augmentation = "crop_flip"
    config.data.update(mean=(0.485, 0.456, 0.406), std=(0.229, 0.224, 0.225))
    config.model.name = "torch_resnet18"
    config.ann.checkpoint = "model.safetensors"
    config.snn.update(timesteps=32, encoding="direct", initial_potential=0.5, settling=20)
    config.conversion.update(method="percentile", percentile=99.5, per_channel=True)
    config.conversion.update(scale=1.0, examples=64)
    config.finetune.epochs = 0
    return config
