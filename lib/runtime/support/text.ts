import { InputError } from './errors.js';

function detectEncoding(bytes: Uint8Array): string {
  if ((bytes[0] === 0xff && bytes[1] === 0xfe) || (bytes[0] !== 0 && bytes[1] === 0)) return 'utf-16le';
  if ((bytes[0] === 0xfe && bytes[1] === 0xff) || (bytes[0] === 0 && bytes[1] !== 0)) return 'utf-16be';
  return 'utf-8';
}

/** Text as people save it: UTF-8 or UTF-16 with or without a mark, else Windows-1252. `file` is for messages. */
export function decodeText(bytes: Uint8Array, file: string): string {
  try {
    return new TextDecoder(detectEncoding(bytes), { fatal: true }).decode(bytes);
  } catch {
    // Accents in UTF-8 beside bad bytes mean damage, and another code page would garble them.
    const loosely = new TextDecoder().decode(bytes);
    const damaged = loosely.match(/\ufffd/gu)?.length ?? 0;
    const intact = loosely.match(/[^\p{ASCII}\ufffd]/gu)?.length ?? 0;
    if (damaged > 0 && intact >= damaged) {
      const line = loosely.slice(0, loosely.indexOf('\ufffd')).split('\n').length;
      throw new InputError(
        `${file}, line ${line}: a byte is not UTF-8, as the rest is. Mend it, and save as UTF-8.`,
      );
    }
    // Streaming avoids a shortcut in Node 20 that reads this code page as Latin-1.
    return new TextDecoder('windows-1252').decode(bytes, { stream: true });
  }
}
