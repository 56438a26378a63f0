#pragma once

#include "images/remote/aws_credentials.h"

namespace memimg {

// Adds a Signature Version 4 for S3 to `headers`, which must have x-amz-content-sha256. It covers
// all of them. The parameters of the URL's query must be in order, each with its equals sign.
void sign_for_s3(const std::string& method, const HttpUrl& url, HttpHeaders& headers,
                 const AwsCredentials& credentials, const std::string& region, int64_t time);

}  // namespace memimg
