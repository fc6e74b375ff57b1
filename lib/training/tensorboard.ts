import fs from 'node:fs';
import path from 'node:path';
import { checkText } from '../common/errors.js';
import type { Logger, LogRecord } from '../schedule/context.js';

function maskedCrc32c(bytes: Uint8Array): Buffer {
  let crc = ~0;
  for (const byte of bytes) {
    crc ^= byte;
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0x82f63b78 : 0);
  }
  return Buffer.from(Uint32Array.of((((~crc >>> 15) | (~crc << 17)) >>> 0) + 0xa282ead8).buffer);
}

function varint(value: number): number[] {
  return value < 128 ? [value] : [(value % 128) + 128, ...varint(Math.floor(value / 128))];
}

/** A protocol-buffer field that holds text or another message. */
function nested(field: number, ...parts: Uint8Array[]): Buffer {
  const body = Buffer.concat(parts);
  return Buffer.concat([Uint8Array.of((field << 3) | 2, ...varint(body.length)), body]);
}

/** An `Event` message as a TFRecord. */
function eventRecord(step: number, payload: Buffer): Buffer {
  const time = Buffer.from(Float64Array.of(Date.now() / 1000).buffer);
  const event = Buffer.concat([
    Uint8Array.of(0x09),
    time,
    Uint8Array.from(step === 0 ? [] : [0x10, ...varint(step)]),
    payload,
  ]);
  const length = Buffer.from(BigUint64Array.of(BigInt(event.length)).buffer);
  return Buffer.concat([length, maskedCrc32c(length), event, maskedCrc32c(event)]);
}

/** Writes scalars to an event file in `folder`, for `tensorboard --logdir`. */
export class TensorBoardLogger implements Logger {
  private readonly file: string;

  constructor(readonly folder: string) {
    checkText("TensorBoardLogger's folder", folder);
    this.file = path.join(
      folder,
      `events.out.tfevents.${Math.floor(Date.now() / 1000)}.sparsetorch.${process.pid}`,
    );
  }

  log({ step, values }: LogRecord): void {
    if (!fs.existsSync(this.file)) {
      fs.mkdirSync(this.folder, { recursive: true });
      fs.writeFileSync(this.file, eventRecord(0, nested(3, Buffer.from('brain.Event:2'))));
    }
    const scalars = Object.entries(values).map(([tag, value]) =>
      nested(1, nested(1, Buffer.from(tag)), Uint8Array.of(0x15), Buffer.from(Float32Array.of(value).buffer)),
    );
    fs.appendFileSync(this.file, eventRecord(step, nested(5, ...scalars)));
  }
}
