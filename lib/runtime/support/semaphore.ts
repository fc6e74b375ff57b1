/** Lends out parts of something that is limited, in the order that they are asked for. */
export class Semaphore {
  private used = 0;
  private readonly waiting: { amount: number; start: () => void }[] = [];

  constructor(private readonly capacity: number) {}

  /** More than there is goes to one who is alone. */
  private hasRoomFor(amount: number): boolean {
    return this.used === 0 || this.used + amount <= this.capacity;
  }

  async hold<Result>(amount: number, work: () => Promise<Result>): Promise<Result> {
    if (this.waiting.length === 0 && this.hasRoomFor(amount)) this.used += amount;
    else await new Promise<void>((start) => this.waiting.push({ amount, start }));
    try {
      return await work();
    } finally {
      this.used -= amount;
      while (this.waiting.length > 0 && this.hasRoomFor(this.waiting[0].amount)) {
        const [next] = this.waiting.splice(0, 1);
        this.used += next.amount;
        next.start();
      }
    }
  }
}
