import fs from 'node:fs';

/** The form of a repository's name. */
export const HUB_ID = /^\w[\w.-]*(\/\w[\w.-]*)?$/;

/** `name` or `owner/name`, unless that is a path here, or starts as one. */
export function isHubId(source: string): boolean {
  return (
    HUB_ID.test(source) &&
    !/\.(pth?|bin|ckpt|safetensors|onnx|jsonl?|csv|tsv|txt|parquet|xlsx)$/.test(source) &&
    !fs.existsSync(source.split('/')[0])
  );
}
