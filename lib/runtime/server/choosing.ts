// Which model a request goes to.
import { listSome } from '../support/errors.js';
import { Refusal } from './refusal.js';
import type { ServedModel, Task } from './served-model.js';

const namesOf = (models: ServedModel[]): string => listSome(models.map(({ name }) => name));

/** For a name that is none of these models'. */
export const unknownModel = (models: ServedModel[]): Refusal =>
  new Refusal('model_not_found', `There is no such model here. Choose from: ${namesOf(models)}.`);

/** Where only one model does the task, any name means that one, so that a client need change only its address. */
export function chooseModel(
  models: ServedModel[],
  task: Task | undefined,
  name: string | undefined,
): ServedModel {
  const named = models.find((model) => model.name === name);
  const able = (named ? [named] : models).filter((model) => (task ? model.serves(task) : model.runner));
  if (able.length === 0) {
    const tasks = (named ? [named] : models).map((model) => `${model.name} is for ${model.task}`);
    throw new Refusal('wrong_task', `This route is for ${task ?? 'text'}, but ${listSome(tasks)}.`);
  }
  if (name !== undefined && able.length > 1) throw unknownModel(able);
  const model = able.find((own) => own.task === task) ?? able[0];
  if (model.internals.gate.isClosed) throw new Refusal('closed', 'The model has been closed.');
  return model;
}

/** The model whose name a path starts with, and the rest of that path. A name may have slashes. */
export function modelInPath(models: ServedModel[], path: string): { model: ServedModel; rest: string } {
  let decoded = path;
  try {
    decoded = decodeURIComponent(path);
  } catch {
    // Then it names no model.
  }
  const matching = models.filter(({ name }) => `${decoded}/`.startsWith(`${name}/`));
  if (matching.length === 0) throw unknownModel(models);
  const model = matching.reduce((a, b) => (b.name.length > a.name.length ? b : a));
  return { model, rest: decoded.slice(model.name.length) || '/' };
}
