"""What pytrec_eval, scikit-learn and seqeval make of some random answers.

pip install torch pytrec-eval-terrier scikit-learn seqeval
"""

import random

import numpy
import pytrec_eval
from fixture import write
from seqeval import metrics as seqeval
from sklearn import metrics as sklearn

random.seed(0)
numpy.random.seed(0)


def search():
    queries, documents = (numpy.random.randn(count, 6).round(3) for count in (25, 80))
    judgements = [
        {int(document): random.choice([1, 1, 2, 3]) for document in random.sample(range(80), random.randint(1, 14))}
        for _ in queries
    ]
    differences = queries[:, None] - documents[None]
    scores = {
        "cosine": sklearn.pairwise.cosine_similarity(queries, documents),
        "dot": queries @ documents.T,
        "euclidean": -numpy.linalg.norm(differences, axis=2),
        "manhattan": -abs(differences).sum(2),
    }
    by_name = lambda rows: {str(q): {str(d): value for d, value in row.items()} for q, row in enumerate(rows)}
    evaluator = pytrec_eval.RelevanceEvaluator(by_name(judgements), {"ndcg_cut.10"})
    ndcg = {}
    for name, matrix in scores.items():
        results = evaluator.evaluate(by_name([dict(enumerate(row)) for row in matrix.tolist()]))
        ndcg[name] = numpy.mean([result["ndcg_cut_10"] for result in results.values()])
    return {
        "queries": queries.tolist(),
        "documents": documents.tolist(),
        "judgements": [list(own.items()) for own in judgements],
        "ndcg": ndcg,
    }


def noisy(labels, choices):
    return [label if random.random() < 0.7 else random.choice(choices) for label in labels]


def classes():
    labels = random.choices(range(4), weights=[10, 5, 2, 1], k=200)
    answers = noisy(labels, range(4))
    return {
        "labels": labels,
        "answers": answers,
        "accuracy": sklearn.accuracy_score(labels, answers),
        "kappa": sklearn.cohen_kappa_score(labels, answers),
        "recalls": sklearn.recall_score(labels, answers, average=None).tolist(),
    }


def label_sets():
    labels = [[int(random.random() < share) for share in (0.5, 0.2, 0.1)] for _ in range(100)]
    answers = [noisy(row, [0, 1]) for row in labels]
    return {
        "labels": labels,
        "answers": answers,
        "f1": sklearn.f1_score(labels, answers, average="micro"),
        "recalls": sklearn.recall_score(labels, answers, average=None).tolist(),
    }


def tags():
    names = ["O", "B-LOC", "I-LOC", "B-PER", "I-PER"]
    labels = [random.choices(names, weights=[4, 1, 1, 1, 1], k=8) for _ in range(40)]
    answers = [noisy(row, names) for row in labels]
    return {
        "names": names,
        "labels": labels,
        "answers": answers,
        "f1": seqeval.f1_score(labels, answers),
        "recalls": seqeval.recall_score(labels, answers, average=None).tolist(),
    }


write("evaluation", {"search": search(), "classes": classes(), "labelSets": label_sets(), "tags": tags()})
