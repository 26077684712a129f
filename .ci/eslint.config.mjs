// For the page's scripts. `.ci/run` copies this beside them, with the linter.
import js from "@eslint/js";
import globals from "globals";

export default [js.configs.recommended, { languageOptions: { globals: globals.browser } }];
