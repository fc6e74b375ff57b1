"""sentence-transformers' vectors for small folders of each kind, and transformers' ids for SentencePiece files."""

import io
import json
import shutil

import sentencepiece
import torch
import transformers
from fixture import FIXTURES, write
from sentence_transformers import SentenceTransformer
from sentence_transformers.sentence_transformer import modules
from sentencepiece import sentencepiece_model_pb2
from sklearn.metrics import ndcg_score

FOLDER = FIXTURES / "sentences"
TEXTS = ["The film was good.", "", "ann lives in paris, " * 9, "Где Bob? 😀"]
PROMPTS = {"query": "who where ? ", "passage": "the film : "}

shutil.rmtree(FOLDER, ignore_errors=True)
torch.manual_seed(0)
tokenizer = transformers.BertTokenizer.from_pretrained(FIXTURES / "text/bert")
sizes = {"hidden_size": 8, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 12, "max_position_embeddings": 32}
transformers.BertModel(transformers.BertConfig(vocab_size=len(tokenizer), initializer_range=0.3, **sizes)).save_pretrained(FOLDER / "bare")
tokenizer.save_pretrained(FOLDER / "bare")
MODES = list(modules.Pooling.POOLING_MODES)


def vectors(name, *after, **settings):
    if after:
        encoder = modules.Transformer(str(FOLDER / "bare"), max_seq_length=20)
        SentenceTransformer(modules=[encoder, *after], **settings).save(str(FOLDER / name), create_model_card=False)
    model = SentenceTransformer(str(FOLDER / name))
    encode = lambda **options: model.encode(TEXTS, convert_to_tensor=True, **options)
    return [
        [{}, encode()],
        [{"promptName": "query"}, model.encode_query(TEXTS, convert_to_tensor=True)],
        [{"prompt": "very ", "truncateDim": 3, "normalize": True}, encode(prompt="very ", truncate_dim=3, normalize_embeddings=True)],
        *([[{"promptName": "document"}, encode(prompt_name="passage")]] if "prompts" in settings else []),
    ]


write(
    "sentences",
    {
        "texts": TEXTS,
        "folders": {
            "bare": vectors("bare"),
            "every-pooling": vectors("every-pooling", modules.Pooling(8, MODES[::-1], include_prompt=False), prompts=PROMPTS),
            "dense": vectors(
                "dense",
                modules.Pooling(8, "cls"),
                modules.Dense(8, 7),
                modules.LayerNorm(7),
                modules.Dense(7, 6, bias=False, activation_function=torch.nn.Identity()),
                modules.Normalize(),
                prompts=PROMPTS,
                default_prompt_name="passage",
                truncate_dim=5,
            ),
        },
    },
)

PIECES = ["A lovely  town.\tIt's ﬁne, Ｏｋ? ", "", " 東京 😀 <mask> [MASK] x", "films were good"]
corpus = ["the film was good", "a lovely town", "it's fine, ok?", "ann lives in paris", "films were bad. 東"] * 20
ids = {}
for model_type, file, extra in [("xlm-roberta", "sentencepiece.bpe.model", {}), ("deberta-v2", "spm.model", {"pad_id": 0, "bos_id": 1, "eos_id": 2, "unk_id": 3, "pad_piece": "[PAD]", "bos_piece": "[CLS]", "eos_piece": "[SEP]", "unk_piece": "[UNK]"})]:
    folder = FOLDER / model_type
    folder.mkdir()
    (folder / "rules.tsv").write_text("FB01\t66 69\nFF2F\t4F\nFF4B\t6B\n9\t20\n")
    written = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(sentence_iterator=iter(corpus), model_writer=written, vocab_size=38, hard_vocab_limit=False, normalization_rule_tsv=str(folder / "rules.tsv"), minloglevel=2, **extra)
    (folder / "rules.tsv").unlink()
    message = sentencepiece_model_pb2.ModelProto.FromString(written.getvalue())
    message.normalizer_spec.ClearField("normalization_rule_tsv")
    (folder / file).write_bytes(message.SerializeToString())
    (folder / "config.json").write_text(json.dumps({"model_type": model_type}))
    pieces = transformers.AutoTokenizer.from_pretrained(folder)
    ids[model_type] = [[text, None, pieces(text)["input_ids"]] for text in PIECES] + [[*PIECES[::3], pieces(*PIECES[::3])["input_ids"]]]
write("pieces", ids)

gains = (torch.arange(60).view(4, 15) ** 2 % 7 // 2).tolist()
write("retrieval", {"gains": gains, "ndcg": ndcg_score(gains, [list(range(15, 0, -1))] * 4, k=10)})
