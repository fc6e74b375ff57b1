"""SetFit on MiniLM, with the 20 pairs for each example that its paper uses. Prints its accuracy and its seconds."""
import json, sys, tempfile, time

from datasets import Dataset
from setfit import SetFitModel, Trainer, TrainingArguments

training, unseen = (Dataset.from_list([json.loads(line) for line in open(file)]) for file in sys.argv[1:])
model = SetFitModel.from_pretrained('sentence-transformers/all-MiniLM-L6-v2')
start = time.perf_counter()
with tempfile.TemporaryDirectory() as folder:
    arguments = TrainingArguments(output_dir=folder, num_iterations=20, save_strategy='no', report_to='none', show_progress_bar=False)
    Trainer(model=model, args=arguments, train_dataset=training).train()
seconds = time.perf_counter() - start
answers = model.predict(list(unseen['text']))
print(json.dumps({'accuracy': sum(str(a) == b for a, b in zip(answers, unseen['label'])) / len(unseen), 'seconds': seconds}))
