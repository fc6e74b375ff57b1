import { present, toList } from '../../support/objects.js';
import { utf16OffsetsOf } from '../../tasks/sections.js';
import { promptFor, sentenceSettingsIn } from '../../tasks/sentence-settings.js';
import type { TextTokenizer, Token } from '../../tokenizer/token.js';
import { either, FLAG, optional, TEXT, TEXTS } from '../fields.js';
import { Refusal } from '../refusal.js';
import { post, withinLimit } from '../route.js';

/** Of one request. Each token's description has some sixty bytes. */
const MOST_TOKENS = 65_536;

/** Offsets count the bytes of UTF-8. */
function described(tokens: Token[], whole: string, tokenizer: TextTokenizer): object[] {
  const text = whole.slice(0, 2 * tokens.reduce((last, { end }) => Math.max(last, end), 0));
  const toUtf16 = utf16OffsetsOf(text);
  const encoder = new TextEncoder();
  let unit = 0;
  let byte = 0;
  return tokens.map(({ id, sequence, start, end }) => {
    if (sequence === null) {
      return { id, text: tokenizer.idToToken(id), special: true, start: null, stop: null };
    }
    const own = text.slice(toUtf16(start), toUtf16(end));
    byte += encoder.encode(text.slice(unit, toUtf16(start))).length;
    unit = Math.max(unit, toUtf16(start));
    return { id, text: own, special: false, start: byte, stop: byte + encoder.encode(own).length };
  });
}

/** text-embeddings-inference's. It cuts no text. */
export const TOKENIZE = post(
  { path: '/tokenize', summary: 'Cuts texts into tokens', dialect: 'tei' },
  { inputs: either(TEXT, TEXTS), add_special_tokens: optional(FLAG), prompt_name: optional(TEXT) },
  async ({ inputs, add_special_tokens: addsSpecial = true, prompt_name: promptName }, exchange) => {
    const { runner, internals } = exchange.modelFor(undefined);
    const { tokenizer, config } = present(runner);
    const prompt = promptFor(sentenceSettingsIn(config), { promptName });
    const results: object[][] = [];
    let count = 0;
    for (const given of withinLimit('inputs', [...toList(inputs)], exchange)) {
      const tokens = await tokenizer.encode(prompt + given, { maxLength: MOST_TOKENS + 1 });
      count += tokens.length;
      if (count > MOST_TOKENS) {
        throw new Refusal('too_large', `A request may have ${MOST_TOKENS} tokens. Send several.`);
      }
      results.push(
        described(
          tokens.filter(({ sequence }) => addsSpecial || sequence !== null),
          prompt + given,
          tokenizer,
        ),
      );
      await internals.yieldToEventLoop();
      exchange.signal?.throwIfAborted();
    }
    return results;
  },
);
