import { SingleBar } from 'cli-progress';

/** A progress bar with an ETA on stderr. Where that is no terminal, a line every few seconds. */
export class Progress {
  private readonly bar: SingleBar;

  constructor(label: string, total: number, done: number = 0) {
    this.bar = new SingleBar({
      format: `${label} [{bar}] {percentage}% | ETA {eta_formatted}{detail}`,
      // Its own rounding can print 8m60s.
      formatTime: (seconds) =>
        !Number.isFinite(seconds)
          ? '?'
          : seconds < 60
            ? `${seconds}s`
            : `${Math.floor(seconds / 60)}m${seconds % 60}s`,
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
