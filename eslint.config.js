import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import ts from 'typescript-eslint';

/** A folder of lib/ may import from those before it, never from those after. */
const LAYERS =
  'common setup tensor distributed nn optim match recipe pruning quantization distillation graph thinning oneshot modifiers jit onnx formats models data training inference tfjs cli'.split(
    ' ',
  );

const forbid = (layers) => ({
  'no-restricted-imports': [
    'error',
    {
      patterns: [
        { regex: `^(\\.\\./)+(${layers.join('|')})/`, message: 'Imports point up the list of layers.' },
      ],
    },
  ],
});

export default defineConfig(
  { ignores: ['dist', 'build'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ['test/**/*.ts'], extends: [ts.configs.recommended] },
  {
    files: ['lib/**/*.ts', 'bench/**/*.ts'],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_', ignoreRestSiblings: true }],
    },
  },
  LAYERS.slice(0, -1).map((layer, index) => ({
    files: [`lib/${layer}/**`],
    rules: forbid(LAYERS.slice(index + 1)),
  })),
  // Recipes are read with no native code.
  { files: ['lib/recipe/**'], rules: forbid(LAYERS.filter((layer) => layer !== 'common')) },
);
