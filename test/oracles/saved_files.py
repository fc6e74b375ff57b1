"""One small table as pandas and openpyxl save it, and checkpoints with objects beside their weights."""

import collections
import datetime
import enum
import types

import numpy
import openpyxl
import pandas
import torch
from fixture import FIXTURES

FOLDER = FIXTURES / "saved"
FOLDER.mkdir(exist_ok=True)

table = pandas.DataFrame({"text": ['a "very" good, long film', "café\nbad", "фильм\t電影", "12"], "label": [1, 0, 1, 0]})
table.to_csv(FOLDER / "pandas.csv")
table.to_csv(FOLDER / "pandas.tsv", sep="\t", index=False, encoding="utf-16")
table.to_csv(FOLDER / "pandas.csv.gz", index=False, compression={"method": "gzip", "mtime": 0})
table.to_parquet(FOLDER / "pandas.parquet", row_group_size=3)
table.to_excel(FOLDER / "pandas.xlsx")
table.to_json(FOLDER / "pandas-lines.json", orient="records", lines=True)
for orient in ["columns", "index", "records", "split"]:
    table.to_json(FOLDER / f"pandas-{orient}.json", orient=orient)
table.to_json(FOLDER / "pandas-table.json", orient="table", index=False)

book = openpyxl.Workbook()
book.active.title = "Empty"
reviews = book.create_sheet("Reviews")
for row in [["Reviews of March"], [], list(table.columns), *table.values.tolist(), [], ["Total", 2]]:
    reviews.append(row)
for row in [["text", "day"], ["other", datetime.date(2024, 3, 1)]]:
    (book["More"] if "More" in book else book.create_sheet("More")).append(row)
book.save(FOLDER / "report.xlsx")

answers = [{"text": ["Ann's \"town\""], "answer_start": [3]}, {"text": numpy.array(["Rome"], object), "answer_start": numpy.array([0], "int32")}]
pandas.DataFrame({"question": "Where?", "context": ["in Ann's \"town\"", "Rome"], "answers": answers}).to_csv(FOLDER / "answers.csv")


class Settings(dict):
    """As yacs' CfgNode and Lightning's AttributeDict are."""


class Stage(enum.Enum):
    FIT = 1


weights = {"weight": torch.arange(6.0).view(2, 3)}
extras = {
    "args": types.SimpleNamespace(lr=0.1, device=torch.device("cpu")),
    "hyper_parameters": Settings(depth=2, stage=Stage.FIT, kind=torch.nn.ReLU),
    "losses": collections.deque([1.0], maxlen=3),
    "time": [datetime.timedelta(seconds=5), datetime.date(2024, 3, 1), range(3), 2**3000],
    "history": [numpy.arange(4.0), numpy.frombuffer(b"ab", "uint8")],
}
for protocol in [2, 4, 5]:
    torch.save({"state_dict": weights} | extras, FOLDER / f"objects-{protocol}.pth", pickle_protocol=protocol)
torch.save(Settings(state_dict=Settings(weights)), FOLDER / "objects-subclass.pth")
torch.save(weights | {"sparse": torch.eye(2).to_sparse()}, FOLDER / "sparse.pth")
torch.save(torch.nn.Linear(3, 2), FOLDER / "module.pth")
