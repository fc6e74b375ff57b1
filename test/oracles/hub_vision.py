"""Small random image models as transformers saves them, with its results for one image file; and, with `real`, the top
five of the hub's models, by transformers and by timm.

    python hub_vision.py [real]
"""
import json, pathlib, shutil, sys

import numpy as np
import torch
import transformers as t
from PIL import Image

FIXTURES = pathlib.Path(__file__).parents[1] / 'fixtures'
FOLDER = FIXTURES / 'images'
SMALL = dict(hidden_size=16, num_hidden_layers=2, num_attention_heads=2, patch_size=8)
LABELS = dict(id2label=dict(enumerate(['ant', 'bee', 'cat', 'dog', 'eel', 'fox'])))
NORMAL = dict(image_mean=[0.485, 0.456, 0.406], image_std=[0.229, 0.224, 0.225])
CROPPED = dict(size={'shortest_edge': 37}, crop_size={'height': 32, 'width': 32}, **NORMAL)


def small():
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    y, x = np.mgrid[:61, :90]
    waves = np.stack([np.sin(x / 3 + y / 7), np.cos(x * y / 90), np.sign(np.sin(x / 5) * np.sin(y / 4))], -1)
    image = Image.fromarray((127 * waves + 128).astype(np.uint8))
    image.save(FOLDER / 'waves.png')
    resnet = dict(embedding_size=4, hidden_sizes=[8, 16], depths=[1, 2], **LABELS)
    cases = {
        'vit': (t.ViTForImageClassification, dict(image_size=32, intermediate_size=32, **SMALL, **LABELS),
                t.ViTImageProcessor(size={'height': 32, 'width': 32})),
        'dinov2': (t.Dinov2ForImageClassification, dict(image_size=48, mlp_ratio=2, **SMALL, **LABELS), t.BitImageProcessor(**CROPPED)),
        'dinov2-bare': (t.Dinov2Model, dict(image_size=32, use_swiglu_ffn=True, **SMALL), t.BitImageProcessor(**CROPPED)),
        'resnet': (t.ResNetForImageClassification, resnet, t.ConvNextImageProcessor(size={'shortest_edge': 32}, **NORMAL)),
        'resnet-basic': (t.ResNetForImageClassification, dict(layer_type='basic', downsample_in_first_stage=True, **resnet),
                         t.ConvNextImageProcessor(size={'shortest_edge': 33}, crop_pct=0.9)),
    }
    expected = {}
    for name, (kind, settings, processor) in cases.items():
        torch.manual_seed(0)
        model = kind(kind.config_class(**settings)).eval()
        with torch.no_grad():
            for parameter in model.parameters():
                parameter.add_(0.15 * torch.randn_like(parameter))
            output = model(**processor(image, return_tensors='pt'))
        expected[name] = (output.logits.softmax(-1) if 'logits' in output else output.pooler_output)[0].tolist()
        model.save_pretrained(FOLDER / name)
        processor.save_pretrained(FOLDER / name)
    (FOLDER / 'expected.json').write_text(json.dumps(expected))


def timm_top_five(name, image):
    import timm
    model = timm.create_model(f'hf_hub:{name}', pretrained=True).eval()
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    scores, classes = model(transform(image)[None]).softmax(-1)[0].topk(5)
    describe = timm.data.ImageNetInfo().index_to_description
    return [dict(label=describe(index), score=score) for index, score in zip(classes.tolist(), scores.tolist())]


def real():
    path = str(FIXTURES / 'portrait.jpg')
    image = Image.open(path).convert('RGB')
    top = {name: t.pipeline('image-classification', name)(path) for name in ['google/vit-base-patch16-224', 'microsoft/resnet-50']}
    top['timm/resnet18.a1_in1k'] = timm_top_five('timm/resnet18.a1_in1k', image)
    name = 'facebook/dinov2-small'
    features = t.AutoModel.from_pretrained(name)(**t.AutoImageProcessor.from_pretrained(name)(image, return_tensors='pt')).pooler_output
    (FIXTURES / 'real-images.json').write_text(json.dumps(dict(top=top, features={name: features[0, :32].tolist()}), indent=1))


real() if sys.argv[1:] == ['real'] else small()
