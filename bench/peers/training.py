import torch
import transformers


def step_of(model, **inputs):
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-5, fused=True)

    def run():
        optimizer.zero_grad()
        model(**inputs).loss.backward()
        optimizer.step()

    return run


def bert_step():
    config = transformers.BertConfig(hidden_size=384, num_hidden_layers=6, num_attention_heads=12, intermediate_size=1536)
    ids = torch.randint(0, config.vocab_size, (16, 128))
    return step_of(transformers.BertForSequenceClassification(config), input_ids=ids, labels=torch.randint(0, 2, (16,)))


def resnet_step():
    config = transformers.ResNetConfig(layer_type="basic", depths=[2, 2, 2, 2], hidden_sizes=[64, 128, 256, 512], num_labels=1000)
    images = torch.randn(32, 3, 224, 224)
    return step_of(transformers.ResNetForImageClassification(config), pixel_values=images, labels=torch.randint(0, 1000, (32,)))
