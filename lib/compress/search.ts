// The search's order: what earlier runs left, what needs no training, tiny students, and then the original made smaller.
import { dynamicQuantizationOf, wordTableOf } from '../algorithms/quantization/dynamic.js';
import { present } from '../common/objects.js';
import { isCascade, type Student, tinyKindOf } from './candidate.js';
import { isScouted, type Prospect, Scouting } from './scouting.js';
import { Shrinking } from './shrinking.js';
import { Standings } from './standings.js';
import { type SearchSetting, Trials } from './trials.js';

/** Shrinking does not bring a rounded model within a limit that it exceeds so many times, or may lose more than a tiny student. */
const EXCESS = { hopeless: 8, doubtful: 2 };
/** Nor does it reach a size of which the table of words and the tokenizer take more than this share. */
const MOST_FOR_WORDS = 0.7;

/** What to go on from. */
interface Start {
  larger?: Student;
  tiny?: Student;
}

/** Weights of four bits would not outlast training. */
function canBeShrunk({ model, candidate }: Student): boolean {
  return !tinyKindOf(candidate) && !isCascade(candidate) && !dynamicQuantizationOf(model)?.four_bit_layers;
}

/** Judges what earlier runs left by this run's goal, one model at a time. */
async function takeStock(trials: Trials, standings: Standings): Promise<Start> {
  const { folder, goal, workload, examiner } = trials.setting;
  const start: Start = {};
  if (folder.isGoalNew) {
    for (const candidate of folder.candidates) {
      candidate.meetsBudget = examiner.meetsGoal(candidate, candidate.moves.length === 0);
    }
  }
  for (const earlier of folder.restore(workload.model)) {
    const student = await trials.reopen(earlier);
    const { candidate } = student;
    const { larger, tiny } = start;
    if (trials.setting.allowsCascades || !isCascade(candidate)) await standings.offer(student);
    if (tinyKindOf(candidate) && candidate.kept.share > (tiny?.candidate.kept.share ?? -Infinity)) {
      start.tiny = student;
    }
    const isBetter = !larger || goal.prefers(candidate, larger.candidate);
    if (canBeShrunk(student) && goal.admits(candidate) && isBetter) start.larger = student;
    standings.sweep(start.larger, start.tiny);
  }
  return start;
}

/** An earlier run may have shrunk the original further than new limits ask for. */
function isTooSmall({ candidate }: Student, { goal, folder }: SearchSetting): boolean {
  return folder.isGoalNew && goal.limits !== undefined && goal.excessOf(candidate) < 0.7;
}

function prospectOf({ best, excessOfBest }: Shrinking, { goal }: SearchSetting): Prospect {
  const { model, candidate } = best;
  const tableBytes = (wordTableOf(model).numel() * (dynamicQuantizationOf(model)?.table_bits ?? 8)) / 8;
  const tokenizerBytes = (candidate.fileBytes ?? candidate.bytes) - candidate.bytes;
  const ofWords = goal.sizeExcessOf({ fileBytes: tableBytes + tokenizerBytes });
  if (excessOfBest > EXCESS.hopeless || ofWords > MOST_FOR_WORDS) return 'hopeless';
  return excessOfBest > EXCESS.doubtful ? 'doubtful' : 'good';
}

/** Returns the best student that it finds, which is on disk by then. */
export async function search(setting: SearchSetting): Promise<Student> {
  const { folder, goal } = setting;
  const trials = new Trials(setting);
  const standings = new Standings(trials);
  const { larger, tiny } = await takeStock(trials, standings);
  const goesOn = larger !== undefined && !isTooSmall(larger, setting);
  const shrinking = new Shrinking(trials, standings, goesOn ? larger : await trials.original());
  const isWithinAlready = goal.limits !== undefined && goal.excessOf(shrinking.best.candidate) <= 1;
  if (isWithinAlready) await standings.offer(shrinking.best);
  standings.earlierTiny = tiny;
  // A run that was stopped at once has tried nothing.
  if (!goesOn || folder.isGoalNew || folder.candidates.length === 1) await shrinking.refine();
  if (goal.limits) await shrinking.finish(shrinking.best);
  folder.confirmGoal();

  const isNeeded = !goal.limits || shrinking.excessOfBest > 1;
  if (isScouted(setting) && isNeeded && trials.hasTimeFor(0)) {
    await new Scouting(trials, standings, shrinking.best, prospectOf(shrinking, setting)).run(tiny);
  }
  const isTinyEnough = !goal.limits && tinyKindOf(present(standings.result).candidate) !== undefined;
  if (!isTinyEnough) await shrinking.run();
  return present(standings.result);
}
