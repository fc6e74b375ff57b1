// What a report says of its own origin, so that it can be read alone.
import type { Settings } from '../options.js';
import type { CompressReport } from './report.js';

/** The options that a command line has under their own names, in its order. */
const FLAGS = [
  ...['task', 'use', 'only', 'inputColumnNames', 'textColumnName', 'labelColumnName', 'imageSize', 'archKey'],
  ...['encoding', 'delimiter', 'quotes', 'header', 'sheet', 'device', 'seed', 'outputDir'],
] as (keyof Settings)[];

/** One word for a POSIX shell. */
const quoted = (word: string): string =>
  /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;

function commandFor(settings: Settings, sources: string[]): string {
  const { keep, keepClass, limits: { bytes, latencyMs } = {}, cascade = true, time = '15m' } = settings;
  const share = (value: number): string => `${Number((100 * value).toPrecision(10))}%`;
  const flags = FLAGS.flatMap((name) => {
    const value = settings[name] as string | number | boolean | string[] | undefined;
    const flag = `--${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
    return value === undefined ? [] : [flag, String(value)];
  });
  const budget = [
    ...(keep > 0 ? ['--keep', share(keep)] : []),
    ...['--keep-class', share(keepClass)],
    ...(bytes ? ['--max-size', `${bytes / 1e6}MB`] : []),
    ...(latencyMs ? ['--max-latency', `${latencyMs}ms`] : []),
    ...(cascade ? [] : ['--no-cascade']),
  ];
  const limit = ['--time', typeof time === 'number' ? `${time}s` : time];
  return ['npx', 'sparsetorch', 'compress', ...sources, ...budget, ...limit, ...flags].map(quoted).join(' ');
}

/** There is a command where one could do the same. */
export function jobOf(settings: Settings): CompressReport['job'] {
  const { model, data, validationData, metric } = settings;
  const nameOf = (source: unknown, kind: string): string =>
    typeof source === 'string' ? source : `${kind} that a program gave`;
  const job = {
    model: nameOf(model, 'a Module'),
    data: nameOf(data, 'a Dataset'),
    validationData: validationData && nameOf(validationData, 'a Dataset'),
    date: new Date().toISOString(),
  };
  if (metric || [model, data, validationData].some((source) => typeof source === 'object')) return job;
  const validation = job.validationData === undefined ? [] : ['--validation-file', job.validationData];
  return { ...job, command: commandFor(settings, [job.model, '--data', job.data, ...validation]) };
}
