// Counts what the server does, in Prometheus's text format. No label holds anything that a client wrote.
import { getOrAdd } from '../support/objects.js';
import type { Work } from './asking.js';
import type { ServedModel } from './served-model.js';

const BUCKET_SECONDS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, Infinity];

interface RouteCounts {
  byStatus: Map<number, number>;
  /** How many took each bucket's time at most. */
  within: number[];
  seconds: number;
  tokens: number;
  cutInputs: number;
}

type Sample = [labels: Record<string, string | number>, value: number, suffix?: string];

function family(name: string, type: string, help: string, samples: Sample[]): string {
  const quoted = (label: string | number): string =>
    `"${String(label).replace(/["\\]/g, '\\$&').replaceAll('\n', '\\n')}"`;
  const lines = samples.map(([labels, value, suffix = '']) => {
    const pairs = Object.entries(labels).map(([key, label]) => `${key}=${quoted(label)}`);
    return `sparsetorch_${name}${suffix}{${pairs.join()}} ${value}\n`;
  });
  return `# HELP sparsetorch_${name} ${help}\n# TYPE sparsetorch_${name} ${type}\n${lines.join('')}`;
}

function durationsOf(route: string, { within, seconds }: RouteCounts): Sample[] {
  const buckets = BUCKET_SECONDS.map((most, at): Sample => [
    { route, le: most < Infinity ? most : '+Inf' },
    within[at],
    '_bucket',
  ]);
  return [...buckets, [{ route }, seconds, '_sum'], [{ route }, within[within.length - 1], '_count']];
}

/** Of one handler. */
export class Metrics {
  private readonly routes = new Map<string, RouteCounts>();

  constructor(private readonly models: ServedModel[]) {}

  record(route: string, status: number, seconds: number, work: Work): void {
    const counts = getOrAdd(this.routes, route, () => ({
      byStatus: new Map<number, number>(),
      within: BUCKET_SECONDS.map(() => 0),
      seconds: 0,
      tokens: 0,
      cutInputs: 0,
    }));
    counts.byStatus.set(status, (counts.byStatus.get(status) ?? 0) + 1);
    for (const [at, most] of BUCKET_SECONDS.entries()) counts.within[at] += Number(seconds <= most);
    counts.seconds += seconds;
    counts.tokens += work.tokens;
    counts.cutInputs += work.cutInputs;
  }

  toString(): string {
    const routes = [...this.routes];
    const byRoute = (key: 'tokens' | 'cutInputs'): Sample[] =>
      routes.map(([route, counts]) => [{ route }, counts[key]]);
    const byModel = (key: 'calls' | 'tokens'): Sample[] =>
      this.models.map(({ name, internals }) => [{ model: name }, internals.gate[key]]);
    const requests = routes.flatMap(([route, { byStatus }]) =>
      [...byStatus].map(([status, count]): Sample => [{ route, status }, count]),
    );
    return [
      family('requests_total', 'counter', 'Requests that have been answered or refused.', requests),
      family(
        'request_duration_seconds',
        'histogram',
        'From a request to the start of its answer.',
        routes.flatMap(([route, counts]) => durationsOf(route, counts)),
      ),
      family('tokens_total', 'counter', 'Tokens that models were given.', byRoute('tokens')),
      family(
        'cut_inputs_total',
        'counter',
        'Inputs that were longer than the model reads.',
        byRoute('cutInputs'),
      ),
      family('queue_calls', 'gauge', 'Calls that are unanswered.', byModel('calls')),
      family('queue_tokens', 'gauge', 'About how many tokens those calls have.', byModel('tokens')),
    ].join('');
  }
}
