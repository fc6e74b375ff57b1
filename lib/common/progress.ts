import { SingleBar } from 'cli-progress';

/** The library's own rounding can print 8m60s. */
export function formatDuration(given: number): string {
  if (!Number.isFinite(given)) return '?';
  const seconds = Math.round(given);
  return seconds < 60 ? `${seconds}s` : `${Math.floor(seconds / 60)}m${seconds % 60}s`;
}

/** A progress bar with an ETA on stderr. Where that is no terminal, a line every few seconds. */
export class Progress {
  private readonly bar: SingleBar;

  constructor(label: string, total: number, done: number = 0) {
    this.bar = new SingleBar({
      format: `${label} [{bar}] {percentage}% | ETA {eta_formatted}{detail}`,
      formatTime: formatDuration,
      barsize: 24,
      barCompleteChar: '#',
      barIncompleteChar: '.',
      etaBuffer: 200,
      noTTYOutput: true,
      notTTYSchedule: 5000,
      gracefulExit: false,
      linewrap: true,
    });
    this.bar.start(total, done, { detail: '' });
  }

  update(done: number, detail?: string): void {
    this.bar.update(done, detail === undefined ? {} : { detail: ` | ${detail}` });
  }

  stop(): void {
    this.bar.stop();
  }
}
