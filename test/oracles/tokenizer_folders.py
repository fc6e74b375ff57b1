"""transformers' ids for the ways that a folder can describe its tokenizer, and its entities in several scripts."""

import json
import tempfile
from pathlib import Path

import transformers
from fixture import FIXTURES, wave, write
from tokenizers import Tokenizer, models, normalizers, processors

TEXT = ("The film was VERY good, Ann's Café 東京 <new> Covid19 covid19 [E1] [MASK] <mask>.", " Bob lives in Rome")
VOCAB = (FIXTURES / "text/bert/vocab.txt").read_text() + "The\nVERY\nCafé\ncafé\n東\n京\n東京\n<u>\n<c>\n<s>\nмосква\n-\n"
BPE = json.loads((FIXTURES / "text/roberta/tokenizer.json").read_text())
MERGES = "#version: 0.2\n" + "".join(f"{a} {b}\n" for a, b in BPE["model"]["merges"])
PAIR = {"vocab.json": BPE["model"]["vocab"], "merges.txt": MERGES}
SIZE, BPE_SIZE = len(VOCAB.splitlines()), len(BPE["model"]["vocab"])


def load(model_type, files):
    with tempfile.TemporaryDirectory() as folder:
        for name, contents in (files | {"config.json": {"model_type": model_type}}).items():
            Path(folder, name).write_text(contents if isinstance(contents, str) else json.dumps(contents))
        return transformers.AutoTokenizer.from_pretrained(folder)


def added(content, **flags):
    return {"content": content, "special": False, "normalized": True, "lstrip": False, "rstrip": False, "single_word": False} | flags


def config(**settings):
    return {"tokenizer_config.json": settings}


def llama():
    pieces = ["<unk>", "<s>", "</s>", "▁", "T", "h", "e", "▁T", "B", "▁B", *(f"<0x{byte:02X}>" for byte in range(256))]
    tokenizer = Tokenizer(models.BPE({p: i for i, p in enumerate(pieces)}, [("▁", "T"), ("▁", "B")], unk_token="<unk>", fuse_unk=True, byte_fallback=True))
    tokenizer.normalizer = normalizers.Sequence([normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")])
    tokenizer.add_special_tokens(pieces[:3])
    tokenizer.post_processor = processors.TemplateProcessing(single="<s> $A", pair="<s> $A <s>:1 $B:1", special_tokens=[("<s>", 1)])
    return {"tokenizer.json": tokenizer.to_str()}


WORDS = {"vocab.txt": VOCAB}
LOWER = {"tokenizer.json": load("bert", WORDS).backend_tokenizer.to_str()}
CASED = {"tokenizer.json": load("bert", WORDS | config(do_lower_case=False)).backend_tokenizer.to_str()}
STORED = {"tokenizer.json": BPE}
PLAIN = {"tokenizer.json": BPE | {"post_processor": None}}
FOLDERS = {
    "vocab.txt": ("bert", WORDS),
    "vocab.txt, cased": ("distilbert", WORDS | config(do_lower_case=False)),
    "accents kept": ("bert", WORDS | config(strip_accents=False)),
    "ideographs together": ("bert", WORDS | config(tokenize_chinese_chars=False)),
    "added_tokens.json": ("bert", WORDS | {"added_tokens.json": {"covid19": SIZE + 1, "<new>": SIZE}}),
    "added_tokens.json beside tokenizer.json": ("bert", LOWER | {"added_tokens.json": {"<new>": SIZE}}),
    "an added special token": ("bert", WORDS | {"added_tokens.json": {"[E1]": SIZE}, "special_tokens_map.json": {"additional_special_tokens": ["[E1]"]}}),
    "a special token with no id": ("bert", LOWER | config(additional_special_tokens=["[E1]"])),
    "added_tokens_decoder": ("bert", WORDS | config(added_tokens_decoder={SIZE: added("Covid19", normalized=False)})),
    "other special tokens": ("bert", WORDS | {"special_tokens_map.json": {"unk_token": "<u>", "cls_token": {"content": "<c>"}, "sep_token": "<s>"}}),
    "settings over a lower-casing tokenizer.json": ("bert", LOWER | config(do_lower_case=False)),
    "settings over a cased tokenizer.json": ("bert", CASED | config(do_lower_case=True)),
    "a cased tokenizer.json alone": ("bert", CASED),
    "a generic class": ("bert", CASED | config(tokenizer_class="PreTrainedTokenizerFast", do_lower_case=True)),
    "cut from the left": ("bert", WORDS | config(truncation_side="left")),
    "RoBERTa with BERT's tokenizer": ("roberta", WORDS | config(tokenizer_class="BertTokenizer")),
    "vocab.json and merges.txt": ("roberta", PAIR),
    "those with a leading space": ("roberta", PAIR | config(add_prefix_space=True)),
    "those with added tokens": ("roberta", PAIR | {"added_tokens.json": {"<new>": BPE_SIZE}}),
    "a mask that takes the space before it": ("roberta", PAIR | {"special_tokens_map.json": {"mask_token": added("<mask>", lstrip=True, special=True)}}),
    "a leading space over tokenizer.json": ("roberta", STORED | config(add_prefix_space=True)),
    "GPT-2's vocabulary": ("gpt2", PAIR | config(tokenizer_class="GPT2Tokenizer")),
    "GPT-2's with a leading space": ("gpt2", PLAIN | config(tokenizer_class="GPT2Tokenizer", add_prefix_space=True)),
    "Qwen's vocabulary": ("qwen2", PAIR),
    "Llama's": ("llama", llama() | config(tokenizer_class="LlamaTokenizer")),
    "Llama's, legacy": ("llama", llama() | config(tokenizer_class="LlamaTokenizerFast", legacy=True)),
    "Llama's with no leading space": ("llama", llama() | config(tokenizer_class="LlamaTokenizer", add_prefix_space=False)),
    "Llama's with add_bos_token off": ("llama", llama() | config(tokenizer_class="LlamaTokenizer", add_bos_token=False)),
    "Mistral's": ("mistral", llama() | config(tokenizer_class="LlamaTokenizer")),
}
SENTENCES = ["Ann lives in Paris.", "東京Paris,Rome東京 москва", "Ann's film-bob.ann@rome #paris", "bob\u00a0lives\nin\tRome 😀 bobs", "ไปParis，Rome。"]
# As a reader counts them. With a byte-level tokenizer, transformers' own words are lone spaces and bytes, or keep their punctuation.
WORDS = ["Ann lives in Paris .", "東 京 Paris , Rome 東 京 москва", "Ann's film-bob.ann @rome #paris", "bob lives in Rome 😀 bobs", "ไป Paris ， Rome 。"]
TAGS = ["O", "B-who", "I-who", "B-where", "I-where"]

# Large files are stored once, and named by their position.
contents = []


def stored(value):
    text = value if isinstance(value, str) else json.dumps(value)
    if text not in contents:
        contents.append(text)
    return contents.index(text)


def describe(model_type, files):
    tokenizer = load(model_type, files)
    ids = [tokenizer(*TEXT)["input_ids"], tokenizer(TEXT[0], truncation=True, max_length=8)["input_ids"]]
    return {"modelType": model_type, "files": {name: stored(value) for name, value in files.items()}, "ids": ids}


def entities_of_words(tagger, text, words):
    """transformers' grouping of the given words, each with the tag of its first token."""
    encoding = tagger.tokenizer(text, return_tensors="pt")
    scores = tagger.model(**encoding).logits[0].softmax(-1)
    tagged, end = [], 0
    for word in words.split():
        start = text.index(word, end)
        end = start + len(word)
        score, tag = scores[encoding.char_to_token(start)].max(0)
        tagged.append({"entity": TAGS[tag], "score": score.item(), "word": word, "start": start, "end": end})
    return [entity for entity in tagger.group_entities(tagged) if entity["entity_group"] != "O"]


def entities(name):
    model_type, files = FOLDERS[name]
    settings = {"vocab_size": 400, "hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
    settings |= {"max_position_embeddings": 64, "type_vocab_size": 2, "layer_norm_eps": 1e-5, "id2label": dict(enumerate(TAGS))}
    model = transformers.AutoModelForTokenClassification.from_config(transformers.AutoConfig.for_model(model_type, **settings)).eval()
    for key, parameter in model.named_parameters():
        parameter.data = wave(parameter.shape, sum(key.encode())) * (0.1 if key.endswith("bias") else 1)
    tagger = transformers.pipeline("ner", model, tokenizer=load(model_type, files), aggregation_strategy="first")
    grouped = [tagger(text) if name == "vocab.txt" else entities_of_words(tagger, text, words) for text, words in zip(SENTENCES, WORDS)]
    found = [[[e["entity_group"], text[e["start"] : e["end"]], float(e["score"])] for e in own] for text, own in zip(SENTENCES, grouped)]
    return {"config": settings | {"model_type": model_type, "architectures": [type(model).__name__]}, "entities": found}


folders = {name: describe(*folder) for name, folder in FOLDERS.items()}
taggers = {name: entities(name) for name in ["vocab.txt", "vocab.json and merges.txt", "those with a leading space"]}
write("tokenizer-folders", {"text": TEXT, "sentences": SENTENCES, "folders": folders, "taggers": taggers, "contents": contents})
