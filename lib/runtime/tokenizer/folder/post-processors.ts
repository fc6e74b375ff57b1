// tokenizer.json's `post_processor`, as frames of special tokens and a rule for offsets.
import { memberOf } from '../../support/errors.js';
import { type Json, toList } from '../../support/objects.js';
import {
  type FramePart,
  makerOf,
  type Stage,
  type TokenizerDescription,
  UnsupportedPart,
} from '../description.js';

type Frames = TokenizerDescription['frames'];

const FIRST: FramePart = { sequence: 0, typeId: 0 };
const UNFRAMED: Frames = { single: [FIRST], pair: [FIRST, { sequence: 1, typeId: 1 }] };

function numberOf(value: unknown): number {
  if (typeof value === 'number') return value;
  throw new Error('its post-processor is malformed');
}

/** From `[token, id]`. */
const special = (named: Json, typeId: number): FramePart => ({ id: numberOf(toList(named)[1]), typeId });

function bertFrames({ cls, sep }: Stage): Frames {
  const single = [special(cls, 0), FIRST, special(sep, 0)];
  return { single, pair: [...single, { sequence: 1, typeId: 1 }, special(sep, 1)] };
}

function robertaFrames({ cls, sep }: Stage): Frames {
  const single = [special(cls, 0), FIRST, special(sep, 0)];
  return { single, pair: [...single, special(sep, 0), { sequence: 1, typeId: 0 }, special(sep, 0)] };
}

function templateFrames({ single, pair, special_tokens: specials }: Stage): Frames {
  const partsOf = (piece: Json): FramePart[] => {
    const text = memberOf(piece, 'Sequence');
    const own = text ?? memberOf(piece, 'SpecialToken');
    const name = String(memberOf(own, 'id'));
    const typeId = numberOf(memberOf(own, 'type_id'));
    if (text) return [{ sequence: name === 'A' ? 0 : 1, typeId }];
    return toList(memberOf(memberOf(specials, name), 'ids')).map((id) => ({ id: numberOf(id), typeId }));
  };
  return { single: toList(single).flatMap(partsOf), pair: toList(pair).flatMap(partsOf) };
}

const FRAMERS = {
  BertProcessing: bertFrames,
  RobertaProcessing: robertaFrames,
  TemplateProcessing: templateFrames,
};

/** What these post-processors come to. */
export function framingOf(stages: Stage[]): Pick<TokenizerDescription, 'frames' | 'trimming'> {
  const framers = stages.filter(({ type }) => type !== 'ByteLevel');
  const trimmers = stages.filter(({ trim_offsets: trims }) => trims === true);
  if (framers.length > 1 || trimmers.length > 1) throw new UnsupportedPart('two post-processors of one kind');
  const [framer] = framers;
  const [trimmer] = trimmers;
  return {
    frames: framer ? makerOf(FRAMERS, framer, 'post-processor')(framer) : UNFRAMED,
    trimming: trimmer && { keepsFirstSpace: trimmer.add_prefix_space === true },
  };
}
