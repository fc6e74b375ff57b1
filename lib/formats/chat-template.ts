import { memberOf } from '../common/errors.js';
import { toList } from '../common/objects.js';
import type { TokenizerSettings } from '../runtime/tokenizer/folder/settings.js';

/** The Jinja text that turns messages into a prompt, wherever the model's files have it. */
export function chatTemplateOf(settings: TokenizerSettings): string | undefined {
  const given =
    settings.text('chat_template.jinja') ??
    settings.values.chat_template ??
    settings.json('chat_template.json').chat_template;
  if (typeof given === 'string') return given;
  const usual = toList(given).find((entry) => memberOf(entry, 'name') === 'default');
  const template = memberOf(usual, 'template');
  return typeof template === 'string' ? template : undefined;
}
