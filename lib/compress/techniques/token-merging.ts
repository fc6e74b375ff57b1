// Merges a vision transformer's neighbouring tokens where they enter it, by making its patches larger.
import { range } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import { type Patching, patchingOf, setPatchSide } from '../../models/vision/patch-size.js';
import { BYTES_SHARE } from '../costs.js';
import type { Technique } from './technique.js';

/** Along a side of the image. */
const FEWEST_PATCHES = 4;
/** Of a side. Pixels beyond the last whole patch are not read. */
const LEAST_COVERED = 0.95;

const tokensOf = ({ imageSide, patchSide }: Patching): number => 1 + Math.floor(imageSide / patchSide) ** 2;

/** For each coarser grid, the patch that fills it best. The finest comes first. */
function coarserThan({ imageSide, patchSide: own }: Patching): Patching[] {
  return range(Math.floor(imageSide / own))
    .filter((patches) => patches >= FEWEST_PATCHES)
    .reverse()
    .map((patches) => ({ patches, patchSide: Math.floor(imageSide / patches) }))
    .filter(({ patches, patchSide }) => patchSide > own && patches * patchSide >= LEAST_COVERED * imageSide)
    .map(({ patchSide }) => ({ imageSide, patchSide }));
}

/** Fewer tokens for each image. */
export const TOKEN_MERGING: Technique = {
  name: 'merging tokens',
  stage: 'before training',
  // It shifts all results alike, which training soon undoes, and which changes few neighbours or classes.
  lastingHarm: 0.5,
  appliesTo({ model }) {
    const own = patchingOf(model);
    return own !== undefined && coarserThan(own).length > 0;
  },
  propose(student, { saving }) {
    const own = present(patchingOf(student.model));
    const savingOf = (other: Patching): number => (1 - BYTES_SHARE) * (1 - tokensOf(other) / tokensOf(own));
    const choices = coarserThan(own);
    const chosen = choices.findLast((choice) => savingOf(choice) <= saving) ?? choices[0];
    const model = student.model.clone();
    setPatchSide(model, chosen.patchSide);
    return { model, move: { patchSize: chosen.patchSide }, saving: savingOf(chosen) };
  },
  describe: ({ patchSize }) => (patchSize ? [`patches of ${patchSize} pixels`] : []),
  recipeOf: () => [],
  unsaid: ({ patchSize }) =>
    patchSize ? [`Its tokens were merged into patches of ${patchSize} pixels.`] : [],
};
