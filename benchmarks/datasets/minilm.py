"""The sentence model all-MiniLM-L6-v2, in its quantized ONNX form."""

from collections.abc import Sequence

import numpy as np

from hch_core.arrays import Matrix, group_indices, spans

_MODEL = "Xenova/all-MiniLM-L6-v2"
_LONGEST = 64
_TOKENS_AT_ONCE = 512


class MiniLM:
    def __init__(self) -> None:
        import onnxruntime
        from huggingface_hub import hf_hub_download
        from tokenizers import Tokenizer

        onnxruntime.disable_telemetry_events()
        self.tokenizer = Tokenizer.from_file(hf_hub_download(_MODEL, "tokenizer.json"))
        self.tokenizer.no_padding()
        self.tokenizer.enable_truncation(_LONGEST)
        self._session = onnxruntime.InferenceSession(hf_hub_download(_MODEL, "onnx/model_quantized.onnx"))

    def tokens(self, texts: Sequence[str], framed: bool = True) -> list[list[int]]:
        """If `framed`, between the marks of a sentence's start and end."""
        return [each.ids for each in self.tokenizer.encode_batch_fast(texts, add_special_tokens=framed)]

    def vectors(self, sentences: Sequence[list[int]]) -> Matrix:
        """The mean over each sentence's tokens. Sentences of one length go together, and need no padding."""
        means = np.empty((len(sentences), 384), np.float32)
        for alike in group_indices(np.array(list(map(len, sentences)))):
            for span in spans(len(alike), max(_TOKENS_AT_ONCE // len(sentences[alike[0]]), 1)):
                tokens = np.array([sentences[number] for number in alike[span]])
                inputs = {"input_ids": tokens, "token_type_ids": 0 * tokens, "attention_mask": 0 * tokens + 1}
                means[alike[span]] = self._session.run(None, inputs)[0].mean(axis=1)
        return means
