import { ServedModel, type Task } from '../server/served-model.js';
import { InputError } from '../support/errors.js';

/** Refuses anything but a Pipeline for this task. */
export function modelFor(adapter: string, pipeline: unknown, task: Task): ServedModel {
  const model = new ServedModel(task, pipeline, adapter);
  if (model.serves(task)) return model;
  throw new InputError(`${adapter} takes a Pipeline for ${task}, but this one is for ${model.task}.`);
}
