// Text in code pages, which carry no mark of their own.
import iconv from 'iconv-lite';
import { InputError, printable } from '../../common/errors.js';

const OTHER_NAMES: Partial<Record<string, string>> = {
  'utf-8-sig': 'utf-8',
  'mac-roman': 'macintosh',
  ansi: 'windows-1252',
};
const LIKELY_CODE_PAGES = [
  'windows-1251',
  'windows-1250',
  'gbk',
  'shift_jis',
  'cp949',
  'big5',
  'macintosh',
  'windows-1252',
];
/** Runs of accents, symbols inside words, capitals after small letters and unassigned bytes. */
const NOT_WESTERN =
  /[\x80-\x84\x86-\x90\x98-\x9f\xa1-\xff]{3,}|(?<=[a-z])[\x80-\x84\x86-\x89\xa1-\xac\xaf\xb1-\xb3\xb6\xb8\xb9\xbc-\xbf]+(?=[a-z])|(?<=[a-z])[\x8a\x8c\x8e\x9f\xc0-\xd6\xd8-\xde]|[\x81\x83\x8d\x8f\x90\x9d]|(?<![a-zA-Z\d])[\x82\x88-\x9f\xb0-\xff]{2,}(?![a-zA-Z\d])/g;

/** The name that the decoder knows, or a refusal. */
export function checkEncoding(given: string): string {
  const name = OTHER_NAMES[given.toLowerCase().replaceAll('_', '-')] ?? given;
  if (iconv.encodingExists(name)) return name;
  throw new InputError(`There is no encoding '${given}'. Some are utf-8, ${LIKELY_CODE_PAGES.join(', ')}.`);
}

/** UTF-16 and UTF-32 show in a file's first bytes. */
export function wideEncodingOf(start: Buffer): string | undefined {
  const hex = start.toString('hex', 0, 4);
  if (hex === 'fffe0000') return 'utf-32le';
  if (hex === '0000feff') return 'utf-32be';
  if (hex.startsWith('fffe') || (start[0] !== 0 && start[1] === 0)) return 'utf-16le';
  if (hex.startsWith('feff') || (start[0] === 0 && start[1] > 0)) return 'utf-16be';
  return undefined;
}

/** True if the bytes make plausible words in Windows-1252. */
export function looksWestern(bytes: Buffer): boolean {
  const text = bytes.toString('latin1');
  const unusual = (text.match(NOT_WESTERN) ?? []).join('').length;
  return unusual <= 0.1 * text.replace(/[^\x80-\xff]/g, '').length;
}

/** How one line reads in each likely code page, for the user to choose from. */
export function readingsOf(line: Buffer): string[] {
  return LIKELY_CODE_PAGES.flatMap((encoding) => {
    const text = iconv.decode(line, encoding);
    const first = Math.max(0, text.search(/[^\p{ASCII}]/u) - 10);
    return text.includes('\ufffd') ? [] : `  ${encoding}: ${printable(text.slice(first, first + 40))}`;
  });
}
