// A cascade's place in a model's file: a second program, and the rule by which its answers stand.
import type { Json } from '../support/objects.js';
import { Malformed } from './refusals.js';

/** What a file with a first tier requires, and the names under which it holds one. */
export const CASCADE = {
  feature: 'cascade:margins',
  programKey: 'first_tier',
  ruleKey: 'cascade',
  tensor: 'cascade.strangeness',
} as const;

/** The strangeness of a word that the data lacks. A special token has 0, and does not count. */
export const MOST_STRANGENESS = 255;

/** When the first tier's answer stands. */
export type CascadeRule = {
  /** By output: how far the best logit must lie above this one. With `independent`, how far this one must lie from 0. */
  margins: number[];
  independent: boolean;
  /** A text whose tokens are stranger than this on average goes to the larger model unasked. */
  strangest: number;
};

/** Checks a rule as a file has it. */
export function ruleIn({ margins, independent, strangest }: Record<string, Json>): CascadeRule {
  const areNumbers = Array.isArray(margins) && margins.every((margin) => typeof margin === 'number');
  if (areNumbers && typeof independent === 'boolean' && typeof strangest === 'number') {
    return { margins, independent, strangest };
  }
  throw new Malformed('its cascade is malformed');
}
