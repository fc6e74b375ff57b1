// The special tokens around a text, or around a pair.
import type { Json } from '../../support/objects.js';

/** Finds the token for a role, such as `cls`. */
export type Framing = (role: string) => [token: string, id: number];

/** `cls A sep B sep`, with a type of 1 for the second text. */
export function bertFrame(framing: Framing): Json {
  const special = (role: string, typeId: number): Json => ({
    SpecialToken: { id: framing(role)[0], type_id: typeId },
  });
  const single = [special('cls', 0), { Sequence: { id: 'A', type_id: 0 } }, special('sep', 0)];
  const frames = [framing('cls'), framing('sep')].map(([token, id]): [string, Json] => [
    token,
    { id: token, ids: [id], tokens: [token] },
  ]);
  return {
    type: 'TemplateProcessing',
    single,
    pair: [...single, { Sequence: { id: 'B', type_id: 1 } }, special('sep', 1)],
    special_tokens: Object.fromEntries(frames),
  };
}

/** `cls A sep sep B sep`. */
export function robertaFrame(framing: Framing, trimsOffsets: Json, addsSpace: boolean): Json {
  return {
    type: 'RobertaProcessing',
    cls: framing('cls'),
    sep: framing('sep'),
    trim_offsets: trimsOffsets,
    add_prefix_space: addsSpace,
  };
}
