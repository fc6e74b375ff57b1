// Conversations, as the text that a chat model is given.
import { Template } from '@huggingface/jinja';
import { describeValue, InputError, memberOf, messageOf, printable } from '../common/errors.js';
import { isPlainObject } from '../common/objects.js';
import { chatTemplateOf } from '../formats/chat-template.js';
import type { Provenance } from '../nn/provenance.js';
import { TokenizerSettings } from '../runtime/tokenizer/folder/settings.js';

/** One turn of a conversation. It may have more, such as `tool_calls`. */
export interface Message {
  role: string;
  content: string;
}

/** ShareGPT's names for the roles. */
const ROLES = new Map([
  ['human', 'user'],
  ['gpt', 'assistant'],
  ['bot', 'assistant'],
]);

function textOfContent(content: unknown): string {
  if (typeof content === 'string') return content;
  if (content === null || content === undefined) return '';
  if (Array.isArray(content)) return content.map(textOfContent).join('');
  const text = memberOf(content, 'text');
  if (typeof text === 'string') return text;
  throw new InputError(
    `a message's content must be text, but has a part of type ${describeValue(memberOf(content, 'type') ?? content)}.`,
  );
}

/** A message in OpenAI's or ShareGPT's form. */
export function messageOfTurn(turn: unknown): Message {
  const { from, value, role = from, content = value, ...rest } = isPlainObject(turn) ? turn : {};
  if (typeof role !== 'string') {
    throw new InputError(`a message must have a 'role' and a 'content', but is ${describeValue(turn)}.`);
  }
  // Parquet gives every message all keys, and templates ask whether one is there.
  const given = Object.entries(rest).filter(([, item]) => item !== null);
  const name = role.trim().toLowerCase();
  return { ...Object.fromEntries(given), role: ROLES.get(name) ?? name, content: textOfContent(content) };
}

/** Turns messages, and the tools that they may call, into text. */
export type ChatFormat = (messages: Message[], tools?: unknown) => string;

/** A model's chat template, if it has one. */
export function chatFormatOf({ files, config = {} }: Provenance, location: string): ChatFormat | undefined {
  const settings = new TokenizerSettings(files, config, location);
  const source = chatTemplateOf(settings);
  if (source === undefined) return undefined;
  const tokens = Object.fromEntries(
    ['bos', 'eos', 'unk', 'pad'].map((role) => [`${role}_token`, settings.token(role) ?? '']),
  );
  let template: Template | undefined;
  return (messages, tools) => {
    try {
      template ??= new Template(source);
      return template.render({ ...tokens, messages, tools: tools ?? null, add_generation_prompt: false });
    } catch (error) {
      throw new InputError(
        `the model's chat template fails on these messages: ${printable(messageOf(error))}`,
      );
    }
  };
}
