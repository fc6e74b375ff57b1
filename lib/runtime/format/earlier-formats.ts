// Formats 1 and 2, in which runtime.json has the program, and Hugging Face's files the rest. Each is given the
// header of format 3 as it is read, so the engine knows no other.
import { memberOf, messageOf } from '../support/errors.js';
import { asText, isJsonObject, type Json, keysOf } from '../support/objects.js';
import { openFolderTokenizer } from '../tokenizer/folder/open.js';
import type { TextTokenizer } from '../tokenizer/token.js';
import type { Config } from './config.js';
import { OPERATORS, POST_OPS, RUNTIME_FORMAT_VERSION } from './operators.js';
import { type NamedTensor, outlineOf, programMetadata } from './program.js';
import { damagedModel, laterModel, Malformed, objectIn } from './refusals.js';
import { type ByteSource, type Header, headOf, readHeader } from './safetensors.js';
import { isCount, isForText, signatureIn } from './signature.js';
import { mapTensors, type Pooling, type Step, type StepOutput } from './steps.js';
import { type ModelPlace, RUNTIME_FILES, type StoredModel, textBeside } from './stored-model.js';

type OldStep = Record<string, Json>;

/** Format 1 gave a step one activation and one residual. Format 2 lists post-ops, as `edges`. */
function fromFormat1({ activation, residual, ...step }: OldStep): OldStep {
  const edges: Json[] = [];
  if (activation === 'relu') edges.push({ op: 'clamp', numbers: [0, null] });
  else if (activation !== undefined) edges.push({ op: activation });
  if (residual !== undefined) edges.push({ op: 'add', input: residual });
  return { ...step, edges, ...(step.op === 'first_tokens' && { op: 'pool', pooling: 'first' }) };
}

/** A clamp's missing bound was null. */
function postOpOf({ op, numbers, input, constant }: OldStep): object {
  const isClamp = op === 'clamp' && Array.isArray(numbers);
  return {
    op,
    numbers: isClamp ? [numbers[0] ?? -Infinity, numbers[1] ?? Infinity] : numbers,
    input,
    constant,
  };
}

/** A key that a step's kind has no use for was passed over. */
function fromFormat2({ edges = [], ...step }: OldStep, { entries }: Header): Step<NamedTensor> {
  const op = keysOf(OPERATORS).find((known) => known === step.op);
  if (!op || !Array.isArray(edges) || !edges.every(isJsonObject)) throw new Malformed('a step is malformed');
  const settings = ['op', 'name', 'inputs', ...OPERATORS[op].keys].map((key) => [key, step[key]]);
  const current = { ...Object.fromEntries(settings), postOps: edges.map(postOpOf) } as Step<Json>;
  if (current.pooling !== undefined) current.pooling = asText(current.pooling) as Pooling;
  if (!current.postOps?.every((postOp) => POST_OPS.includes(postOp.op))) {
    throw new Malformed('a step is malformed');
  }
  return mapTensors(current, (name) => ({
    name: asText(name),
    dtype: asText((memberOf(entries[asText(name)], 'dtype') ?? '') as Json),
  }));
}

/** No layer's weights end in so many zeros, but a download into a file of its full size may. */
const SUSPECT_ZEROS = 32_768;
/** Tables are padded, and tokens are added, by fewer than this. */
const MOST_SPARE_TOKENS = 1024;

/** These formats have no checksum. */
function checkEnd(file: ByteSource, { dataStart }: Header): void {
  if (file.size - dataStart < 4 * SUSPECT_ZEROS) return;
  if (file.read(file.size - SUSPECT_ZEROS, SUSPECT_ZEROS).some(Boolean)) return;
  throw new Malformed('its weights end in zeros, as those of an unfinished copy do');
}

function checkFits(tokenizer: TextTokenizer, { vocab_size: rows }: Config, name: string): TextTokenizer {
  if (typeof rows !== 'number' || Math.abs(rows - tokenizer.vocabSize) <= MOST_SPARE_TOKENS) return tokenizer;
  throw damagedModel(
    name,
    `its tokenizer has ${tokenizer.vocabSize} tokens and its weights ${rows}, so it is another model's`,
  );
}

/** `text` is runtime.json's. */
export function readEarlierFormat(place: ModelPlace, text: string): StoredModel {
  const { name, file } = place;
  const stored = objectIn(text, RUNTIME_FILES.program);
  const { format_version: version, steps: oldSteps } = stored;
  if (isCount(version) && version > RUNTIME_FORMAT_VERSION) {
    throw laterModel(name, `runtime format ${version}`);
  }
  if (!file) throw new Malformed(`${RUNTIME_FILES.model} is missing`);
  const header = readHeader(file);
  if (version === RUNTIME_FORMAT_VERSION) {
    throw new Malformed(`${RUNTIME_FILES.model} is not of format ${version}`);
  }
  if ((version !== 1 && version !== 2) || !Array.isArray(oldSteps) || !oldSteps.every(isJsonObject)) {
    throw new Malformed(`${RUNTIME_FILES.program} is malformed`);
  }
  checkEnd(file, header);
  const signature = signatureIn(stored);
  const steps = oldSteps.map((step) => fromFormat2(version === 1 ? fromFormat1(step) : step, header));
  const outputs = isForText(signature)
    ? [{ step: steps.length - 1 }]
    : (stored.outputs as unknown as StepOutput[]);
  const data = file.from(header.dataStart);
  const head = headOf(programMetadata({ steps, outputs }), header.entries);

  const config = async (): Promise<Config> => {
    const own = await textBeside(place, 'config.json');
    try {
      return own === undefined && !isForText(signature) ? {} : objectIn(own, 'config.json');
    } catch (error) {
      throw damagedModel(name, own === undefined ? 'config.json is missing' : messageOf(error));
    }
  };
  return {
    ...outlineOf({ signature, steps, outputs }),
    name,
    bytes: { ...data, pieces: [head, ...data.pieces] },
    config,
    tokenizer: async () => {
      const settings = await config();
      return checkFits(
        await openFolderTokenizer((own) => textBeside(place, own), settings, name),
        settings,
        name,
      );
    },
  };
}
