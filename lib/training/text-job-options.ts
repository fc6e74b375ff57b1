import type { TextModel } from '../models/encoders/text-model.js';
import type { TextTask } from '../runtime/tasks/registry.js';
import type { TaskOptions } from '../tasks/task.js';
import type { Device } from '../tensor/device.js';
import type { TrainerOptions } from './options.js';
import type { DataSources } from './text-data.js';

/** The flags of a text task's command. */
export interface TextJob
  extends
    DataSources,
    Omit<TaskOptions, 'modelLabels' | 'teacherLabels' | 'trains' | 'resumes' | 'maxSeqLength'> {
  /** Replaces the model's last layer, whatever its classes. */
  newHead?: boolean;
  validationSplitPercentage: number;
  task: TextTask;
  modelNameOrPath: string;
  recipe?: string;
  recipeArgs?: string;
  distillTeacher?: string;
  useTeacherTokenizer?: boolean;
  doTrain?: boolean;
  doEval?: boolean;
  maxSeqLength?: number;
  maxTrainSamples?: number;
  maxEvalSamples?: number;
  learningRate: number;
  weightDecay: number;
  numTrainEpochs?: number;
  device: Device;
  resume?: boolean | string;
  trainer: Omit<TrainerOptions<TextModel>, 'model'> & { seed: number };
}
